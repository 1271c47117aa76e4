"""From a ranking and the witnesses to decisions and doubts, by tables of rules."""
