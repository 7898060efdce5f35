"""A Flask app as a function. `make run` leaves it out, since serving it installs requirements.txt.

slimfn serve examples/flask/greeter.py

Then open http://127.0.0.1:8080/function/greeter
"""

from flask import Flask, redirect, render_template_string, request, url_for
from flask.typing import ResponseReturnValue

import fdk

PAGE = """<!doctype html>
<title>Greeter</title>
<h1>Hello, {{ name }}</h1>
<form method="post" action="{{ url_for('introduce') }}">
  <label>Your name <input name="name" required></label> <button>Remember me</button>
</form>
"""

app = Flask(__name__)


@app.get("/")
def index() -> ResponseReturnValue:
    return render_template_string(PAGE, name=request.cookies.get("name", "world"))


@app.post("/name")
def introduce() -> ResponseReturnValue:
    response = redirect(url_for("index"), 303)
    # Functions share a host, so the cookie is kept to this one's path.
    response.set_cookie("name", request.form["name"], path=request.script_root or "/")
    return response


main = fdk.wsgi(app)
