"""The smallest function. Its name is its folder's, and it needs no func.yaml.

curl 'http://127.0.0.1:8080/function/hello?name=Ada'
"""

import fdk


@fdk.function
def hello(request: fdk.Request) -> dict:
    return {"hello": request.query.get("name", "world")}
