"""Lists of items for users: serving them, judging them, and learning them from clicks."""
