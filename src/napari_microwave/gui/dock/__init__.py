"""The widgets of the dock. Each has a method `draw`, which shows the state as it stands."""
