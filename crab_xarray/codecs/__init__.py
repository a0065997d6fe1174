"""From a MIME type and a blob to an array. Internal."""
