"""What a problem is: scenarios, their sessions, limits and costs, and how they are observed."""
