"""Calls that are kept on disk until they have run: async calls, cron triggers and missed events."""
