"""One class for each data term, norm and constraint."""
