"""Where names meet arrays."""
