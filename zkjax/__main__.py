"""`python -m zkjax`."""

from zkjax.cli.main import main

main()
