"""Classical numerical methods, and the parts that they are built from. None names an equation."""
