"""Made-up par and tim files, and the timing packages' own readings of them."""
