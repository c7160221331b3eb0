"""What runs in threads. Nothing here touches a layer or a widget."""
