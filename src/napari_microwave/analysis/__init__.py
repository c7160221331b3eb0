"""What is read off an image: its verdict, error bars, scores and changes; and radar images."""
