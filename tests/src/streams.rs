//! Seeded input for the benchmarks.

use fastrand::Rng;
use wirestack_cbox::{BlockId, Command, Opcode, Payload, Request, Response};
use wirestack_cdnet::{Dialect, Format, Header, Mac, Packet, Port, Route};
use wirestack_driver_cbox::sim::Spark;
use wirestack_rct::{DataType, Frame, Table};
use wirestack_transport::sim::Host;

/// A kind of stream.
#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum Kind {
    /// v0 packets of levels 0 and 1, with 8 to 64 bytes of data
    CdnetShort,
    /// The same with 250 bytes
    CdnetLong,
    /// Answers of 14 bytes for every 32-bit object, and longer where a byte needs an escape
    Rct,
    /// Replies to a read-all of 60 blocks
    Cbox,
    /// Every byte claims the longest frame
    CdnetNoise,
    /// Long frames that never end well, each to be searched for its CRC
    RctNoise,
    /// Annotations, opened as deep as they may be
    CboxNoise,
}

impl Kind {
    /// Whole frames, up to at least `size` bytes.
    pub fn bytes(self, size: usize) -> Vec<u8> {
        let (mut rng, mut out) = (Rng::with_seed(7), Vec::new());
        let is_word = |object: &&wirestack_rct::Object| {
            matches!(object.data_type(), DataType::F32 | DataType::U32 | DataType::I32)
        };
        let objects: Vec<_> = Table::builtin().objects().iter().filter(is_word).collect();
        let reply = matches!(self, Self::Cbox).then(read_all);
        while out.len() < size {
            match self {
                Self::CdnetShort => packet(rng.usize(8..=64), &mut rng, &mut out),
                Self::CdnetLong => packet(250, &mut rng, &mut out),
                Self::Rct => {
                    let (oid, value) = (
                        objects[rng.usize(..objects.len())].oid(),
                        (rng.f32() * 6000.0).to_be_bytes(),
                    );
                    out.push(0);
                    Frame::new(wirestack_rct::Command::Response, oid, &value[..])
                        .encode(&mut out)
                        .unwrap();
                }
                Self::Cbox => reply.iter().for_each(|reply| reply.write_line(&mut out)),
                Self::CdnetNoise => out.push(253),
                Self::RctNoise => out.extend([&b"+\x06\xff\xff"[..], &[1; 1000], &[0; 4]].concat()),
                Self::CboxNoise => {
                    out.extend([&[b'<'; 32][..], b"!BREWBLOX,,,,", &[b'>'; 32]].concat())
                }
            }
        }
        out
    }
}

fn packet(len: usize, rng: &mut Rng, out: &mut Vec<u8>) {
    let (src_port, dst_port, mut data) = (Port::DEFAULT, Port(rng.u16(..64)), vec![0; len]);
    rng.fill(&mut data);
    let header = match rng.u8(..3) {
        0 => Header::Level0 { src_port, dst_port },
        1 => Header::Reply,
        _ => Header::Level1 { route: Route::Local, sequence: None, src_port, dst_port },
    };
    let packet = Packet::new(Mac(rng.u8(..)), Mac(rng.u8(..)), header, data);
    Format::from(Dialect::V0).encode(&packet).unwrap().encode(out).unwrap();
}

/// Four fermenters of 15 blocks, as the simulator gives them.
pub fn read_all() -> Response {
    let request = Request { opcode: Opcode::BlockReadAll.into(), ..Request::default() };
    let fermenter = Host::new(Spark::new(&[]).unwrap())
        .with(|spark, wire| spark.execute(&request, wire))
        .payload;
    let blocks = fermenter.iter().filter(|block| !block.id().is_system()).cycle();
    let renamed = |(id, block): (u32, &Payload)| match id {
        ..115 => block.clone(),
        _ => block.clone().named(BlockId(id), format!("{} {id}", block.name)),
    };
    Response {
        msg_id: 1,
        payload: (100..160).zip(blocks).map(renamed).collect(),
        ..Response::default()
    }
}
