triggers:
  - name: words
    type: http
    source: /words
