"""Par and tim files, timed by tempo2 or by PINT."""
