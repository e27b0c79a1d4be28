"""``nstagger live``: a page on which a simulation runs while the user changes it."""
