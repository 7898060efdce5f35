"""JSON in and out, with status codes, at the URL that the trigger in func.yaml gives it.

curl http://127.0.0.1:8080/t/default/words --data '{"text": "to be or not to be"}'
"""

from collections import Counter

import fdk


@fdk.function
def count_words(request: fdk.Request) -> dict | fdk.Response:
    if request.method != "POST":
        return fdk.Response({"error": "use POST"}, status=405, headers={"Allow": "POST"})
    try:
        words = request.json()["text"].split()
    except (ValueError, LookupError, TypeError, AttributeError):
        return fdk.Response({"error": 'send {"text": "some words"}'}, status=400)
    return {"total": len(words), "counts": Counter(words)}
