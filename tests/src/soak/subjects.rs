//! Each driver as eight cells and one action.

use wirestack_cbox::{BlockId, Opcode, Payload, Request, proto::blox::temp_sensor_mock};
use wirestack_cdnet::Mac;
use wirestack_core::{Error, Result, Safety};
use wirestack_driver_cbox::sim::Spark;
use wirestack_driver_cdnet::sim::Bus;
use wirestack_driver_rct::{Settings, Stats, Value, sim::Inverter};
use wirestack_rct::{Access, DataType, Object, Table};
use wirestack_transport::{
    Transport,
    sim::{Host, Simulator, Wire},
};

use super::{Fault, Line, TASKS};

const CRC: &str = "damage that passed a 16-bit CRC";

pub(super) trait Subject: 'static {
    type Device: Simulator;

    fn device() -> Self::Device;
    fn peek(device: &mut Self::Device, wire: &mut Wire, cell: usize) -> Option<i64>;
    /// How often the action has been carried out.
    fn actions(device: &mut Self::Device) -> u64;
    fn reboot(device: &mut Self::Device, wire: &mut Wire);
    /// The limit of the protocol that explains a fault, if one does.
    fn excuse(cell: usize, fault: Fault, line: Line) -> Option<&'static str>;

    fn connect(transport: impl Transport, settings: Settings) -> Self;
    async fn read(&self, cell: usize) -> Result<i64>;
    async fn write(&self, cell: usize, value: i64) -> Result<()>;
    async fn act(&self, count: u64) -> Result<()>;
    fn stats(&self) -> Stats;
}

pub(super) struct Rct(wirestack_driver_rct::Client);

fn object(cell: usize) -> &'static Object {
    let objects = Table::builtin().objects().iter();
    objects
        .filter(|object| object.data_type() == DataType::U32 && object.access() == Access::Read)
        .nth(cell)
        .unwrap()
}

impl Subject for Rct {
    type Device = Inverter;

    fn device() -> Inverter {
        let mut inverter =
            Inverter::new(&["time=2026-06-21T12:00", "lose-writes=0.2", "unsolicited=true"])
                .unwrap();
        (0..TASKS).for_each(|cell| inverter.set(object(cell).oid(), (cell as u32).to_be_bytes()));
        inverter
    }

    fn peek(inverter: &mut Inverter, _: &mut Wire, cell: usize) -> Option<i64> {
        Some(inverter.stored(object(cell).oid())?.as_f64()? as i64)
    }

    fn actions(inverter: &mut Inverter) -> u64 {
        inverter.writes(Table::builtin().by_name("com_service").unwrap().oid())
    }

    fn reboot(inverter: &mut Inverter, wire: &mut Wire) {
        (0..TASKS).for_each(|cell| inverter.set(object(cell).oid(), (cell as u32).to_be_bytes()));
        wire.hang_up();
    }

    fn excuse(_: usize, fault: Fault, line: Line) -> Option<&'static str> {
        match fault {
            Fault::OldValue => Some("a late answer for the same object, with no request id"),
            Fault::AlteredValue if line.flips => Some(CRC),
            _ => None,
        }
    }

    fn connect(transport: impl Transport, settings: Settings) -> Self {
        Self(wirestack_driver_rct::Client::new(transport, settings))
    }

    async fn read(&self, cell: usize) -> Result<i64> {
        Ok(self.0.read(object(cell).name()).await?.as_f64().unwrap() as i64)
    }

    async fn write(&self, cell: usize, value: i64) -> Result<()> {
        self.0.write(object(cell).name(), &Value::Integer(value), Safety::Force).await.map(drop)
    }

    async fn act(&self, count: u64) -> Result<()> {
        self.0
            .write("com_service", &Value::Integer(count as i64 % 2 + 1), Safety::Force)
            .await
            .map(drop)
    }

    fn stats(&self) -> Stats {
        self.0.stats()
    }
}

pub(super) struct Cbox(wirestack_driver_cbox::Client);

fn sensor(cell: usize, value: i64) -> Payload {
    let block =
        temp_sensor_mock::Block { setting: value as i32, connected: true, ..Default::default() };
    Payload::from_block(&block).named(BlockId(100 + cell as u32), format!("cell {cell}"))
}

fn request(opcode: Opcode, payload: Payload) -> Request {
    Request { opcode: opcode.into(), payload: Some(payload), ..Request::default() }
}

impl Subject for Cbox {
    type Device = Spark;

    fn device() -> Spark {
        let new = || Spark::new(&["preset=empty"]).unwrap();
        Host::new(new()).with(|spark, wire| {
            for cell in 0..TASKS {
                spark
                    .execute(&request(Opcode::BlockCreate, sensor(cell, cell as i64)), wire)
                    .into_result()
                    .unwrap();
            }
            std::mem::replace(spark, new())
        })
    }

    fn peek(spark: &mut Spark, wire: &mut Wire, cell: usize) -> Option<i64> {
        let reply = spark.execute(
            &request(Opcode::BlockRead, Payload::default().named(BlockId(100 + cell as u32), "")),
            wire,
        );
        Some(reply.payload.first()?.block::<temp_sensor_mock::Block>().ok()?.setting.into())
    }

    fn actions(spark: &mut Spark) -> u64 {
        spark.count(Opcode::BlockDiscover)
    }

    fn reboot(spark: &mut Spark, wire: &mut Wire) {
        spark.power_cycle(wire);
    }

    fn excuse(_: usize, _: Fault, line: Line) -> Option<&'static str> {
        line.flips.then_some("flipped bits, with no checksum")
    }

    fn connect(transport: impl Transport, settings: Settings) -> Self {
        Self(wirestack_driver_cbox::Client::new(transport, settings))
    }

    async fn read(&self, cell: usize) -> Result<i64> {
        let block = self.0.read(&format!("cell {cell}")).await?;
        Ok(block.decode::<temp_sensor_mock::Block>()?.setting.into())
    }

    async fn write(&self, cell: usize, value: i64) -> Result<()> {
        self.0.write(sensor(cell, value), Safety::Checked).await.map(drop)
    }

    async fn act(&self, _: u64) -> Result<()> {
        self.0.discover_blocks().await.map(drop)
    }

    fn stats(&self) -> Stats {
        self.0.stats()
    }
}

/// Two cells on each of four nodes. The first three are asked at level 0.
pub(super) struct Cdnet([wirestack_driver_cdnet::Client; 4]);

fn offset(cell: usize) -> usize {
    0x40 + 4 * cell
}

fn node(bus: &mut Bus, cell: usize) -> &mut wirestack_driver_cdnet::sim::Device {
    bus.device(Mac(1 + cell as u8 / 2)).unwrap()
}

impl Subject for Cdnet {
    type Device = Bus;

    fn device() -> Bus {
        Bus::new(&["nodes=01:v0,02:v1,03:v2,04:v2"]).unwrap()
    }

    fn peek(bus: &mut Bus, _: &mut Wire, cell: usize) -> Option<i64> {
        Some(u32::from_le_bytes(*node(bus, cell).registers()[offset(cell)..].first_chunk()?).into())
    }

    fn actions(bus: &mut Bus) -> u64 {
        (0..TASKS).step_by(2).map(|cell| node(bus, cell).saves()).sum()
    }

    fn reboot(bus: &mut Bus, _: &mut Wire) {
        (0..TASKS).for_each(|cell| node(bus, cell).power_cycle());
    }

    fn excuse(cell: usize, fault: Fault, line: Line) -> Option<&'static str> {
        match fault {
            Fault::OldValue | Fault::OtherValue if line.reorders && cell < 6 => {
                Some("a reordered level 0 reply, with no request id")
            }
            Fault::AlteredValue if line.flips => Some(CRC),
            _ => None,
        }
    }

    fn connect(transport: impl Transport, settings: Settings) -> Self {
        let bus = wirestack_driver_cdnet::Client::new(transport, settings);
        Self(
            ["00:00:01", "00:00:02", "00:00:03", "80:00:04"]
                .map(|node| bus.clone().with_node(node.parse().unwrap())),
        )
    }

    async fn read(&self, cell: usize) -> Result<i64> {
        self.0[cell / 2]
            .read(&format!("{}:u32", offset(cell)))
            .await?
            .as_i64()
            .ok_or_else(|| Error::damaged("no number"))
    }

    async fn write(&self, cell: usize, value: i64) -> Result<()> {
        self.0[cell / 2]
            .write(&format!("{}:u32", offset(cell)), &value.to_string(), Safety::Checked)
            .await
            .map(drop)
    }

    async fn act(&self, count: u64) -> Result<()> {
        self.0[count as usize % 4].write("save_conf", "1", Safety::Checked).await.map(drop)
    }

    fn stats(&self) -> Stats {
        self.0[0].stats()
    }
}
