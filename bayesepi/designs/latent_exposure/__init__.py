"""The joint model of an outcome and a hidden exposure."""
