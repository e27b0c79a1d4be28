"""Reading the FNOs of other packages."""
