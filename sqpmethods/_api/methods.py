"""The public methods: each paper's module, joined to the driver."""

from __future__ import annotations

from .solve import define

squid = define("squid")
steering = define("steering")
fisqp = define("fisqp")
stabilized = define("stabilized")
rfsqp = define("rfsqp")

METHODS = {method.__name__: method for method in (squid, steering, fisqp, stabilized, rfsqp)}
