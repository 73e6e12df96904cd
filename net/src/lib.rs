//! Authenticated Animica sessions over QUIC, TCP and WebSocket.
