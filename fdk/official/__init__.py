"""What joins the interface of Fn's official package to our server."""
