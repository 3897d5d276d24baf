"""A bridge from an MQTT broker to a network's session."""
