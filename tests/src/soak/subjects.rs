//! Each driver as eight cells and one action.

use wirestack_cbox::{
    BlockId, Command, Decoded, Decoder, Message, Opcode, Payload, Request, Response, StreamDecoder,
    proto::blox::{setpoint_sensor_pair, temp_sensor_mock},
};
use wirestack_cdnet::Mac;
use wirestack_driver_cbox::sim::Spark;
use wirestack_driver_cdnet::sim::Bus;
use wirestack_driver_rct::sim::Inverter;
use wirestack_rct::{Access, DataType, Object, Table};
use wirestack_soak::{Cell, Fault, FaultKind, Incident, Injected, Subject};
use wirestack_transport::sim::{Host, Wire};

const CELLS: usize = 8;
const MAX_VALUE: u32 = 500_000;
const CRC: &str = "damage that passed a 16-bit CRC";

pub(super) struct Rct {
    pub(super) is_shared: bool,
}

fn object(cell: usize) -> &'static Object {
    let objects = Table::builtin().objects().iter();
    objects
        .filter(|object| object.data_type() == DataType::U32 && object.access() == Access::Read)
        .nth(cell)
        .unwrap()
}

fn reset(inverter: &mut Inverter) {
    (0..CELLS).for_each(|cell| inverter.set(object(cell).oid(), (cell as u32).to_be_bytes()));
}

impl Subject for Rct {
    type Simulator = Inverter;

    fn simulator(&self) -> Inverter {
        let copy = format!("copy={}", self.is_shared);
        let options = ["time=2026-06-21T12:00", "lose-writes=0.2", "unsolicited=true", &copy];
        let mut inverter = Inverter::new(&options).unwrap();
        reset(&mut inverter);
        inverter
    }

    fn cells(&self) -> Vec<Cell> {
        let cell = |cell| Cell::new("rct://soak", object(cell).name()).writable_up_to(MAX_VALUE);
        (0..CELLS).map(cell).collect()
    }

    fn held(&self, inverter: &mut Inverter, _: &mut Wire, cell: usize) -> Option<f64> {
        inverter.stored(object(cell).oid())?.as_f64()
    }

    fn action(&self, done: u64) -> Option<(Cell, String)> {
        Some((Cell::new("rct://soak", "com_service"), (done % 2 + 1).to_string()))
    }

    fn actions_done(&self, inverter: &mut Inverter) -> u64 {
        inverter.writes(Table::builtin().by_name("com_service").unwrap().oid())
    }

    fn reboot(&self, inverter: &mut Inverter, wire: &mut Wire) {
        reset(inverter);
        wire.hang_up();
    }

    fn has_other_client(&self) -> bool {
        self.is_shared
    }

    fn excuse(&self, incident: &Incident) -> Option<&'static str> {
        let was_held = incident.had(FaultKind::Delay) || incident.had(FaultKind::Reorder);
        match incident.fault {
            Fault::OldValue | Fault::FalseDifference if was_held => {
                Some("a late answer for the same object, with no request id")
            }
            Fault::OldValue if self.is_shared => {
                Some("another client's answer, already on its way")
            }
            Fault::AlteredValue if incident.had(FaultKind::Flip) => Some(CRC),
            _ => None,
        }
    }
}

/// Each cell is a mock sensor. The action resets the filter of a setpoint.
pub(super) struct Cbox {
    /// The simulator's option that picks the generation.
    pub(super) proto: &'static str,
}

const SETPOINT: BlockId = BlockId(200);
/// The wire's steps in one degree.
const DEGREE: i32 = 4096;

fn block_id(cell: usize) -> BlockId {
    BlockId(100 + cell as u32)
}

fn request(opcode: Opcode, payload: Payload) -> Request {
    Request { opcode: opcode.into(), payload: Some(payload), ..Request::default() }
}

/// The blocks that the lines in `bytes` name. A read-all names none, and its reply all.
fn blocks_in<C: Command + 'static>(bytes: &[u8], payloads: fn(C) -> Vec<Payload>) -> Vec<BlockId> {
    let mut blocks = Vec::new();
    StreamDecoder::<C>::default().feed(bytes, |_, item| {
        if let Decoded::Frame(Message::Command(command)) = item {
            blocks.extend(payloads(command).iter().map(Payload::id));
        }
    });
    blocks
}

fn concerns(write: &Injected, block: BlockId) -> bool {
    let blocks = match write.is_outward {
        true => blocks_in(&write.bytes, |request: Request| request.payload.into_iter().collect()),
        false => blocks_in(&write.bytes, |response: Response| response.payload),
    };
    blocks.contains(&block)
}

impl Subject for Cbox {
    type Simulator = Spark;

    fn simulator(&self) -> Spark {
        let sensor = |cell: usize| {
            let setting = cell as i32 * DEGREE;
            let block = temp_sensor_mock::Block { setting, connected: true, ..Default::default() };
            Payload::from_block(&block).named(block_id(cell), format!("cell {cell}"))
        };
        let setpoint = Payload::from_block(&setpoint_sensor_pair::Block::default())
            .named(SETPOINT, "setpoint");
        let new = || Spark::new(&["preset=empty", self.proto]).unwrap();
        Host::new(new()).with(|spark, wire| {
            for block in (0..CELLS).map(sensor).chain([setpoint]) {
                spark.execute(&request(Opcode::BlockCreate, block), wire).into_result().unwrap();
            }
            std::mem::replace(spark, new())
        })
    }

    fn cells(&self) -> Vec<Cell> {
        let cell = |cell| Cell::new("cbox://soak", format!("cell {cell}/setting"));
        (0..CELLS).map(|index| cell(index).writable_up_to(MAX_VALUE)).collect()
    }

    fn held(&self, spark: &mut Spark, wire: &mut Wire, cell: usize) -> Option<f64> {
        let read = request(Opcode::BlockRead, Payload::default().named(block_id(cell), ""));
        let block = spark.execute(&read, wire).payload.first()?.block::<temp_sensor_mock::Block>();
        Some(f64::from(block.ok()?.setting) / f64::from(DEGREE))
    }

    fn action(&self, _: u64) -> Option<(Cell, String)> {
        Some((Cell::new("cbox://soak", "setpoint/resetFilter"), "true".into()))
    }

    fn actions_done(&self, spark: &mut Spark) -> u64 {
        spark.writes(SETPOINT)
    }

    fn reboot(&self, spark: &mut Spark, wire: &mut Wire) {
        spark.power_cycle(wire);
    }

    fn excuse(&self, incident: &Incident) -> Option<&'static str> {
        let block = incident.cell.map_or(SETPOINT, block_id);
        let is_touched = incident.hits(FaultKind::Flip).any(|write| concerns(write, block));
        is_touched.then_some("a flipped bit in an exchange about this block, with no checksum")
    }
}

/// Two cells on each of four nodes. The first three are asked at level 0.
pub(super) struct Cdnet;

const NODES: [&str; 4] = ["00:00:01", "00:00:02", "00:00:03", "80:00:04"];

fn offset(cell: usize) -> usize {
    0x40 + 4 * cell
}

fn node(bus: &mut Bus, cell: usize) -> &mut wirestack_driver_cdnet::sim::Device {
    bus.device(Mac(1 + cell as u8 / 2)).unwrap()
}

fn register(node: usize, point: impl Into<String>) -> Cell {
    Cell::new(format!("cdnet://soak?node={}", NODES[node]), point)
}

impl Subject for Cdnet {
    type Simulator = Bus;

    fn simulator(&self) -> Bus {
        Bus::new(&["nodes=01:v0,02:v1,03:v2,04:v2"]).unwrap()
    }

    fn cells(&self) -> Vec<Cell> {
        let cell = |cell| register(cell / 2, format!("{}:u32", offset(cell)));
        (0..CELLS).map(|index| cell(index).writable_up_to(MAX_VALUE)).collect()
    }

    fn held(&self, bus: &mut Bus, _: &mut Wire, cell: usize) -> Option<f64> {
        Some(u32::from_le_bytes(*node(bus, cell).registers()[offset(cell)..].first_chunk()?).into())
    }

    fn action(&self, done: u64) -> Option<(Cell, String)> {
        Some((register(done as usize % NODES.len(), "save_conf"), "1".into()))
    }

    fn actions_done(&self, bus: &mut Bus) -> u64 {
        (0..CELLS).step_by(2).map(|cell| node(bus, cell).saves()).sum()
    }

    fn reboot(&self, bus: &mut Bus, _: &mut Wire) {
        (0..CELLS).for_each(|cell| node(bus, cell).power_cycle());
    }

    fn excuse(&self, incident: &Incident) -> Option<&'static str> {
        let is_level_0 = incident.cell.is_some_and(|cell| cell < 6);
        let is_reordered = incident.had(FaultKind::Reorder);
        match incident.fault {
            Fault::OldValue | Fault::OtherValue | Fault::FalseDifference
                if is_level_0 && is_reordered =>
            {
                Some("a reordered level 0 reply, with no request id")
            }
            Fault::AlteredValue if incident.had(FaultKind::Flip) => Some(CRC),
            _ => None,
        }
    }
}
