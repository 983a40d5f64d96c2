"""One module for each job a user can ask for, joining the stages."""
