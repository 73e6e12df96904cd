//! The QUIC and socket settings of both ends.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use quinn::{AckFrequencyConfig, TransportConfig};

use crate::limits::{MAX_SILENCE, NARROW_WINDOW, WIDE_WINDOW};

pub(super) fn transport(sessions: u32, window: u32, keep_alive: Duration) -> Arc<TransportConfig> {
    let (mut transport, mut acks) = (TransportConfig::default(), AckFrequencyConfig::default());
    acks.ack_eliciting_threshold(8_u32.into());
    transport.ack_frequency_config(Some(acks));
    transport.max_concurrent_bidi_streams(sessions.into()).max_concurrent_uni_streams(0_u32.into());
    transport.receive_window(window.into()).send_window(window.into()).stream_receive_window(WIDE_WINDOW.into());
    transport.datagram_receive_buffer_size(Some(NARROW_WINDOW as usize));
    transport.keep_alive_interval(Some(keep_alive)).max_idle_timeout(MAX_SILENCE.try_into().ok());
    Arc::new(transport)
}

/// The system may grant less, which only costs speed.
pub(super) fn enlarge_buffers(socket: &UdpSocket) {
    let socket = socket2::SockRef::from(socket);
    _ = socket.set_recv_buffer_size(2 * WIDE_WINDOW as usize);
    _ = socket.set_send_buffer_size(2 * WIDE_WINDOW as usize);
}
