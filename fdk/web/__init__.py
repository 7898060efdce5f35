"""Existing web apps as functions: `fdk.asgi` and `fdk.wsgi`. Only a function that names one loads this."""
