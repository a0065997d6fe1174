"""The format's own rules: UDTs, domain types, columns and limits. No I/O. Internal."""
