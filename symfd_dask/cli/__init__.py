"""The symfd command."""
