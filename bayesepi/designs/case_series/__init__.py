"""The self-controlled case series, and time-stratified counts."""
