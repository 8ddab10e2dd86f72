"""The one loop that drives a machine, calls the app's callbacks, and talks to a transport."""
