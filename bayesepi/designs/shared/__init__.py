"""What several designs need in order to read a table and pose their problem."""
