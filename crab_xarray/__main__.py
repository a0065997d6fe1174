"""``python -m crab_xarray``, the same as the ``crab-xarray`` command."""

from crab_xarray.cli.main import main

if __name__ == "__main__":
    main(prog_name="crab-xarray")
