"""The sums behind the two forms of the Conway-Maxwell-Poisson base."""
