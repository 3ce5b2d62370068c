"""The five public methods. Editors and type checkers read them from `__init__.pyi`, which a test keeps the same."""

from .define import define

squid = define("squid")
steering = define("steering")
fisqp = define("fisqp")
stabilized = define("stabilized")
rfsqp = define("rfsqp")

METHODS = {method.__name__: method for method in (squid, steering, fisqp, stabilized, rfsqp)}
