"""What a fit gives. `base` and `fits` list the methods; the other files hold the plain functions behind them."""
