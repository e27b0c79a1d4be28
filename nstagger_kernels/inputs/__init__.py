"""What networks are shown beside a state. These ops are not public."""
