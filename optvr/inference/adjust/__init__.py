"""The fitting of g, and the adjusted effect that it gives."""
