"""Workers: processes that connect over WebSocket, and register as replicas of virtual functions."""
