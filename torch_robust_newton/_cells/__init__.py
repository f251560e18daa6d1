"""Bad cells: codes such as 999, and slips of units. They show in their own column."""
