"""Runs the Python that a test sends, one JSON string a line, and answers each with a line of JSON.

The answer is the value of the code's last expression. What the code prints goes to standard error.
"""

import ast
import json
import sys
import traceback


def evaluate(code, names):
    module = ast.parse(code)
    last = module.body.pop().value if isinstance(module.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(module, "<test>", "exec"), names)
    return eval(compile(ast.fix_missing_locations(ast.Expression(last)), "<test>", "eval"), names)


def plain(value):
    return value.tolist() if hasattr(value, "tolist") else str(value)


def main():
    answers, sys.stdout = sys.stdout, sys.stderr
    # With netifaces, caproto looks for the repeater at the host's outward address, and not on loopback.
    sys.modules["netifaces"] = None
    names = {}
    for line in sys.stdin:
        try:
            answer = json.dumps({"value": evaluate(json.loads(line), names)}, default=plain)
        except Exception:
            answer = json.dumps({"error": traceback.format_exc()})
        print(answer, file=answers, flush=True)


main()
