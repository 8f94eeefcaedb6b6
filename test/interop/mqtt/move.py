"""Moves AXIS1 with a MessagePack put, and prints what came back as JSON. The argument is the broker's port."""

import json
import sys
import time

import msgpack
import paho.mqtt.client as mqtt

seen = {"values": [], "frames": [], "replies": []}


def on_connect(client, userdata, flags, reason, properties):
    client.subscribe([("pmac/reply/AXIS1/VAL", 1), ("pmac/frame/PMAC1", 0), ("pmac/msgpack/AXIS1/RBV", 0)])


def on_message(client, userdata, message):
    tree = message.topic.split("/")[1]
    if tree == "frame":
        seen["frames"].append(msgpack.unpackb(message.payload))
    elif tree == "reply":
        seen["replies"].append(json.loads(message.payload))
        if seen["replies"][-1]["state"] != "accepted":
            client.disconnect()
    elif (reading := msgpack.unpackb(message.payload))["severity"] == "NO_ALARM":
        seen["values"].append(reading)
        if len(seen["values"]) == 1:
            put = {"value": 2.5, "id": "move-1", "expires": int(time.time() * 1000) + 60_000}
            client.publish("pmac/put/AXIS1/VAL", msgpack.packb(put), qos=1)


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = on_connect
client.on_message = on_message
client.connect("127.0.0.1", int(sys.argv[1]))
client.loop_forever()
print(json.dumps(seen))
