//! One station as a state machine: frames and the time go in, and [`Output`]s come out.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use wirestack_cdbus::{Frame, MAX_PAYLOAD, Mac};
use wirestack_core::{Error, Result};

use crate::{
    Address, Baud, Command, Delivery, Dialect, Fragment, Group, Header, Info, Interface, Net,
    Packet, Port, Route, Scope, Sequence, SocketAddress,
    receiver::Receiver,
    sender::{CHECK, NUMBERS, OK, REPORT, SET, Sender, Step},
};

/// No record is ever evicted, since that would fail its sender; a further set is refused.
const MAX_PEERS: usize = 64;
const MAX_ANSWERS: usize = 256;
/// How many packets may wait for one peer before a further message is refused.
const MAX_BACKLOG: usize = 1 << 15;
const FRAGMENT_SIZE: usize = MAX_PAYLOAD - 2;
const FAILED: u8 = 1;

/// Names a message given to [`Node::send`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

/// A message that has arrived.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Datagram {
    /// Where to send the answer.
    pub from: SocketAddress,
    /// The port that it came to. Level 2 has none.
    pub port: Option<Port>,
    /// The content.
    pub data: Vec<u8>,
}

/// Something for the owner of a [`Node`] to do or to know.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Put this on the bus.
    Frame(Frame<'static>),
    /// A message was acknowledged whole, or has failed.
    Finished(Ticket, Result<()>),
}

/// A station. It serves port 0 in v0, and ports 1 to 3 once it has an [info text](Self::with_info).
///
/// Time is any steady clock. After each call, [`poll`](Self::poll) until it gives `None`, and again
/// at the [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct Node {
    interface: Interface,
    info: Option<Info>,
    baud: Baud,
    delivery: Delivery,
    groups: BTreeSet<Group>,
    senders: BTreeMap<(Net, Mac), (Address, Sender)>,
    receivers: BTreeMap<(Net, Mac), Receiver>,
    /// Each with the time to send it, in order.
    answers: Vec<(Duration, Frame<'static>)>,
    /// When what has been handed out will have left.
    line_free: Duration,
    tickets: u64,
    rng: fastrand::Rng,
}

impl Node {
    /// A station at 115,200 baud that answers no search.
    pub fn new(interface: Interface) -> Self {
        Self {
            interface,
            info: None,
            baud: Baud::Single(115_200),
            delivery: Delivery::default(),
            groups: BTreeSet::new(),
            senders: BTreeMap::new(),
            receivers: BTreeMap::new(),
            answers: Vec::new(),
            line_free: Duration::ZERO,
            tickets: 0,
            rng: fastrand::Rng::with_seed(0),
        }
    }

    /// Gives it an info text. That also seeds its pauses before it answers a search.
    #[must_use]
    pub fn with_info(self, info: Info) -> Self {
        let seed = info
            .as_str()
            .bytes()
            .fold(0u64, |seed, byte| seed.wrapping_mul(31).wrapping_add(byte.into()));
        Self { info: Some(info), rng: fastrand::Rng::with_seed(seed), ..self }
    }

    /// Says how fast the bus is, which its timeouts allow for.
    #[must_use]
    pub fn with_baud(self, baud: Baud) -> Self {
        Self { baud, ..self }
    }

    /// Tunes reliable delivery.
    #[must_use]
    pub fn with_delivery(self, delivery: Delivery) -> Self {
        Self { delivery, ..self }
    }

    /// Its address and routes. Port 3 can change the address.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// Its baud rate. Port 2 can change it.
    pub fn baud(&self) -> Baud {
        self.baud
    }

    /// Sends what is for `net` to the router at `mac`.
    pub fn add_route(&mut self, net: Net, mac: Mac) {
        self.interface.add_route(net, mac);
    }

    /// Receives a group's packets from now on.
    pub fn join(&mut self, group: Group) {
        self.groups.insert(group);
    }

    /// No longer receives a group's packets.
    pub fn leave(&mut self, group: Group) {
        self.groups.remove(&group);
    }

    /// The frame for a message that is sent once, with no sequence number.
    pub fn frame(&self, from: Port, to: SocketAddress, data: &[u8]) -> Result<Frame<'static>> {
        self.interface.format.encode(&self.interface.packet(from, to, data)?)
    }

    /// Queues a message that arrives in order and exactly once, or else [finishes](Output::Finished)
    /// with an error. At level 2 it may be longer than a packet.
    pub fn send(&mut self, from: Port, to: SocketAddress, data: &[u8]) -> Result<Ticket> {
        let whole = self.interface.packet(from, to, data)?;
        if !to.address.is_unicast()
            || whole.header().level() == 0
            || whole.header().dst_port() == Some(Port::SEQUENCE)
        {
            return Err(Error::input(format!(
                "{to} cannot be sent to reliably; that takes one node, level 1 or 2, and a port other than 0"
            )));
        }
        if data.len() > self.delivery.max_message {
            return Err(Error::input(format!(
                "the message has {} bytes, and the limit is {}",
                data.len(),
                self.delivery.max_message
            )));
        }
        let parts = split(&whole);
        let trial = parts[0].header().numbered(Sequence { number: 0, report: false });
        self.interface.format.encode(&Packet::new(
            whole.src_mac(),
            whole.dst_mac(),
            trial,
            parts[0].data(),
        ))?;

        let (control, sender) = self
            .senders
            .entry(self.peer(to.address))
            .or_insert_with(|| (to.address, Sender::default()));
        if sender.backlog() >= MAX_BACKLOG {
            return Err(Error::input(format!(
                "{MAX_BACKLOG} packets are already waiting for {}",
                to.address
            )));
        }
        (*control, self.tickets) = (at_level_1(to.address), self.tickets + 1);
        let (ticket, last) = (Ticket(self.tickets), parts.len() - 1);
        parts
            .into_iter()
            .enumerate()
            .for_each(|(index, part)| sender.push(part, (index == last).then_some(ticket)));
        Ok(ticket)
    }

    fn peer(&self, address: Address) -> (Net, Mac) {
        (
            if address.scope() == Scope::CrossNet {
                address.net()
            } else {
                self.interface.address.net()
            },
            address.mac(),
        )
    }

    /// The next thing to do.
    pub fn poll(&mut self, now: Duration) -> Option<Output> {
        let (Baud::Single(rate) | Baud::Dual(_, rate)) = self.baud;
        let mut occupy = |frame: &Frame<'_>| {
            self.line_free = self.line_free.max(now)
                + Duration::from_secs(10) * frame.size() as u32 / rate.max(1);
            self.line_free
        };
        if self.answers.first().is_some_and(|(time, _)| *time <= now) {
            let (_, frame) = self.answers.remove(0);
            occupy(&frame);
            return Some(Output::Frame(frame));
        }
        for (address, sender) in self.senders.values_mut() {
            let packet = match sender.poll(now, &self.delivery) {
                Some(Step::Data(packet)) => Some(packet),
                Some(Step::Control(data)) => {
                    self.interface.packet(Port::DEFAULT, address.port(Port::SEQUENCE), data).ok()
                }
                None => match sender.finished.pop_front() {
                    Some((ticket, outcome)) => return Some(Output::Finished(ticket, outcome)),
                    None => continue,
                },
            };
            let frame = packet.and_then(|packet| self.interface.format.encode(&packet).ok());
            sender.armed(frame.as_ref().map_or(now, &mut occupy), &self.delivery);
            if let Some(frame) = frame {
                return Some(Output::Frame(frame));
            }
        }
        None
    }

    /// When [`poll`](Self::poll) will next have something, if no frame comes first.
    pub fn deadline(&self) -> Option<Duration> {
        self.senders
            .values()
            .filter_map(|(_, sender)| sender.deadline)
            .chain(self.answers.first().map(|answer| answer.0))
            .min()
    }

    /// Takes a frame from the bus. A message for the application goes to `deliver`, which says whether
    /// it took it; a reliable one that it did not take is sent again.
    pub fn receive(
        &mut self,
        frame: &Frame<'_>,
        now: Duration,
        mut deliver: impl FnMut(Datagram) -> bool,
    ) {
        let Some(packet) =
            self.interface.format.decode(frame).ok().filter(|packet| self.is_for_us(packet))
        else {
            return;
        };
        let (header, own) = (packet.header(), self.interface.address);
        let flag = if let Header::Level2 { user_flag, .. } = header {
            Port(user_flag.into())
        } else {
            Port::DEFAULT
        };
        let from = packet.source(own.net()).port(header.src_port().unwrap_or(flag));
        let peer = self.peer(from.address);
        if peer.0 != own.net() {
            self.interface.add_route(peer.0, packet.src_mac());
        }
        let mut hand_over = |node: &mut Self, data: &[u8]| {
            let port = header.dst_port();
            port.is_some_and(|port| node.serve(port, from, data, now))
                || deliver(Datagram { from, port, data: data.into() })
        };
        let Some(sequence) = header.sequence() else {
            let is_control = self.interface.format.dialect() == Dialect::V0
                && [header.src_port(), header.dst_port()].contains(&Some(Port::SEQUENCE));
            if is_control {
                self.control(&packet, from, now)
            } else {
                _ = hand_over(self, packet.data())
            }
            return;
        };
        let Some(mut receiver) = self.receivers.remove(&peer) else { return };
        if receiver.take(&packet, self.delivery.max_message, |data| hand_over(self, data))
            && sequence.report
        {
            self.answer(
                Port::DEFAULT,
                at_level_1(from.address).port(Port::SEQUENCE),
                &[REPORT, receiver.expected],
                now,
            );
        }
        self.receivers.insert(peer, receiver);
    }

    fn is_for_us(&self, packet: &Packet<'_>) -> bool {
        let own = self.interface.address;
        let is_ours = |mac: Mac| mac == own.mac() || mac == Mac::BROADCAST;
        packet.src_mac() != own.mac()
            && match packet.header().route() {
                Route::Local => is_ours(packet.dst_mac()),
                Route::CrossNet(_, (net, mac)) => {
                    is_ours(packet.dst_mac()) && net == own.net() && is_ours(mac)
                }
                Route::Multicast(group) | Route::CrossNetMulticast(_, group) => {
                    self.groups.contains(&group)
                }
            }
    }

    fn answer(&mut self, from: Port, to: SocketAddress, data: &[u8], time: Duration) {
        if let Ok(frame) = self.frame(from, to, data)
            && self.answers.len() < MAX_ANSWERS
        {
            self.answers
                .insert(self.answers.partition_point(|answer| answer.0 <= time), (time, frame));
        }
    }

    /// A report may come to port 0, as the specification has it, or from it, as firmware sends it.
    fn control(&mut self, packet: &Packet<'_>, from: SocketAddress, now: Duration) {
        let (peer, is_request) =
            (self.peer(from.address), packet.header().dst_port() == Some(Port::SEQUENCE));
        match *packet.data() {
            [CHECK] if is_request => {
                let next = self.receivers.get(&peer).map_or(0xff, |receiver| receiver.expected);
                self.answer(Port::SEQUENCE, from, &[OK, next], now);
            }
            [SET, number @ ..=NUMBERS] if is_request => {
                let has_room =
                    self.receivers.len() < MAX_PEERS || self.receivers.contains_key(&peer);
                if has_room {
                    self.receivers.insert(peer, Receiver::new(number));
                }
                self.answer(Port::SEQUENCE, from, &[if has_room { OK } else { OK | FAILED }], now);
            }
            ref data => {
                self.senders.get_mut(&peer).into_iter().for_each(|(_, sender)| sender.hear(data))
            }
        }
    }

    /// Serves ports 1 to 3, and says whether the message was for those. There is one interface, number 0.
    fn serve(&mut self, port: Port, from: SocketAddress, data: &[u8], now: Duration) -> bool {
        let (dialect, own) = (self.interface.format.dialect(), self.interface.address);
        let Some((info, command)) = self
            .info
            .clone()
            .filter(|_| port <= Port::ADDRESS)
            .zip(Command::decode(dialect, port, data))
        else {
            return false;
        };
        let (mut time, mut address) = (now, own);
        let result = match &command {
            Command::Info => Ok(info.as_str().into()),
            Command::Search(search) | Command::SpecSearch(search)
                if search.matches(own.mac(), &info) =>
            {
                time += search.max_time().mul_f64(self.rng.f64());
                Ok(info.as_str().into())
            }
            Command::Search(_) | Command::SpecSearch(_) => return true,
            Command::SetMac { filter, .. } if !info.as_str().contains(filter) => return true,
            Command::Baud { interface: 0 } => Ok(self.baud.encode()),
            Command::Mac { interface: 0 } => Ok(vec![own.mac().0]),
            Command::Net { interface: None | Some(0) } => Ok(vec![own.net().0]),
            Command::SetBaud {
                interface: None | Some(0),
                baud: baud @ (Baud::Single(1..) | Baud::Dual(1.., 1..)),
            } => {
                self.baud = *baud;
                Ok(Vec::new())
            }
            Command::SetMac { mac, .. } | Command::SetInterfaceMac { interface: 0, mac }
                if *mac != Mac::BROADCAST =>
            {
                address = own.with_mac(*mac);
                Ok(Vec::new())
            }
            Command::SetNet { interface: None | Some(0), net } => {
                address = Address::new(own.scope(), *net, own.mac());
                Ok(Vec::new())
            }
            _ => Err(FAILED),
        };
        self.answer(
            port,
            from,
            &command.reply(dialect, result.as_deref().map_err(|status| *status)),
            time,
        );
        self.interface.address = address;
        true
    }
}

/// Where a peer's port 0 is.
fn at_level_1(address: Address) -> Address {
    Address::new(
        if address.scope() == Scope::CrossNet { Scope::CrossNet } else { Scope::Local },
        address.net(),
        address.mac(),
    )
}

/// The packets of a message: at least one.
fn split(whole: &Packet<'_>) -> Vec<Packet<'static>> {
    let count = whole.data().len().div_ceil(FRAGMENT_SIZE);
    let (Header::Level2 { user_flag, .. }, 2..) = (whole.header(), count) else {
        return vec![whole.clone().into_owned()];
    };
    let part = |(index, data): (usize, &[u8])| {
        let fragment = match index {
            0 => Fragment::First,
            _ if index + 1 == count => Fragment::Last,
            _ => Fragment::More,
        };
        Packet::new(
            whole.src_mac(),
            whole.dst_mac(),
            Header::Level2 { fragment, sequence: None, user_flag },
            data.to_vec(),
        )
    };
    whole.data().chunks(FRAGMENT_SIZE).enumerate().map(part).collect()
}
