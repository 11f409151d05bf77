"""What each vendor's rules mean, and how to fetch them."""
