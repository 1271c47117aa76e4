"""The error of a whole circuit, its noise for other simulators, and its best layout."""
