"""Charts that keep only some of the cells."""
