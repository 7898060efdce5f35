runtime: node
command: [node, func.js]
