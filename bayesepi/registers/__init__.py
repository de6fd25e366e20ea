"""From register tables to the tables that the designs take."""
