//! The opcodes, with the error codes that the firmware gives.

use wirestack_cbox::{
    BlockId, ErrorCode, Names, Opcode, Payload, ReadMode, Request, TypedBlock,
    proto::blox::{temp_sensor_one_wire, variables},
};

use super::{
    content::Fields,
    live::PROBE_ADDRESS,
    store::{Block, Store},
};

/// Stands for the heap running out.
const MAX_BLOCKS: usize = 1000;
const SYSTEM_TYPES: [&str; 5] =
    ["SysInfo", "WiFiSettings", "DisplaySettings", "Spark2Pins", "Spark3Pins"];

pub(super) fn execute(store: &mut Store, request: &Request) -> Result<Vec<Payload>, ErrorCode> {
    let (given, mode) = (&request.payload.clone().unwrap_or_default(), request.mode());
    let all: Vec<_> = store.blocks.keys().copied().collect();
    let identity = |store: &Store, id: &u32| {
        Payload { block_type: store.blocks[id].kind.0, ..Payload::default() }
            .named(BlockId(*id), &store.blocks[id].name)
    };
    let shown = match Opcode::try_from(request.opcode).map_err(|_| ErrorCode::InvalidOpcode)? {
        Opcode::BlockRead => vec![
            find(store, given).and_then(|id| of_type(store, id, given, given.block_type == 0))?,
        ],
        Opcode::BlockReadAll => all,
        Opcode::BlockWrite => {
            let id = find(store, given).and_then(|id| of_type(store, id, given, false))?;
            store.write(id, store.blocks[&id].clone(), given)?;
            vec![id]
        }
        Opcode::BlockCreate => vec![create(store, given)?],
        Opcode::BlockDelete => {
            let id = if given.id().is_system() { given.block_id } else { find(store, given)? };
            return if BlockId(id).is_system() {
                Err(ErrorCode::BlockNotDeletable)
            } else {
                Ok(remove(store, &[id], None))
            };
        }
        Opcode::BlockDiscover => discover(store),
        Opcode::StorageRead => {
            return Ok(store.flash.get(&find(store, given)?).cloned().into_iter().collect());
        }
        Opcode::StorageReadAll => return Ok(store.flash.values().cloned().collect()),
        Opcode::NameRead => return Ok(vec![identity(store, &find(store, given)?)]),
        Opcode::NameReadAll => return Ok(all.iter().map(|id| identity(store, id)).collect()),
        Opcode::NameWrite => return rename(store, given).map(|id| vec![identity(store, &id)]),
        Opcode::ClearBlocks => {
            let user: Vec<_> = all.into_iter().filter(|id| !BlockId(*id).is_system()).collect();
            return Ok(remove(store, &user, Some(mode)));
        }
        Opcode::ClearWifi => {
            store
                .blocks
                .values_mut()
                .filter(|block| block.is(&["WiFiSettings"]))
                .for_each(|block| prost::Message::clear(&mut block.content));
            Vec::new()
        }
        Opcode::FactoryReset => {
            store.factory_reset();
            Vec::new()
        }
        _ => Vec::new(),
    };
    Ok(shown.into_iter().filter_map(|id| store.read(id, mode)).collect())
}

fn named(store: &Store, name: &str) -> Option<u32> {
    store.blocks.iter().find(|(_, block)| block.name == name).map(|(id, _)| *id)
}

fn find(store: &Store, given: &Payload) -> Result<u32, ErrorCode> {
    let id =
        if given.block_id == 0 { named(store, &given.name).unwrap_or(0) } else { given.block_id };
    let block = store.blocks.get(&id).ok_or(ErrorCode::InvalidBlockId)?;
    if given.name.is_empty() || given.name == block.name {
        Ok(id)
    } else {
        Err(ErrorCode::InvalidBlockName)
    }
}

fn of_type(store: &Store, id: u32, given: &Payload, takes_any: bool) -> Result<u32, ErrorCode> {
    if takes_any || store.blocks[&id].kind == given.kind() {
        Ok(id)
    } else {
        Err(ErrorCode::InvalidBlockType)
    }
}

/// Removes blocks, and returns them as read in `mode`, if there is one.
fn remove(store: &mut Store, ids: &[u32], mode: Option<ReadMode>) -> Vec<Payload> {
    let removed = ids.iter().filter_map(|id| store.read(*id, mode?)).collect();
    for id in ids {
        store.blocks.remove(id);
        store.save(*id);
    }
    store.settle_claims();
    removed
}

fn check_name(store: &Store, id: u32, name: &str) -> Result<(), ErrorCode> {
    match named(store, name) {
        Some(other) if other != id => Err(ErrorCode::DuplicateBlockName),
        // What an older UI let through must still restore, so only the first character is held to the rule.
        _ => name
            .get(..1)
            .and_then(|first| Names::check_new(first).ok())
            .ok_or(ErrorCode::InvalidBlockName),
    }
}

pub(super) fn create(store: &mut Store, given: &Payload) -> Result<u32, ErrorCode> {
    let is_unsupported =
        given.kind() == variables::Block::TYPE && store.handshake.firmware.is_spark_2_or_3();
    let block = Block::new(&given.name, given.kind(), store.has_presence)
        .filter(|block| !is_unsupported && !block.is(&SYSTEM_TYPES))
        .ok_or(ErrorCode::BlockNotCreatable)?;
    let id = match given.block_id {
        0 => std::iter::repeat_with(|| store.rng.u32(100..))
            .find(|id| !store.blocks.contains_key(id))
            .unwrap_or_default(),
        1..100 => return Err(ErrorCode::InvalidBlockId),
        id if store.blocks.contains_key(&id) => return Err(ErrorCode::DuplicateBlockId),
        id => id,
    };
    check_name(store, id, &given.name)?;
    if store.blocks.len() >= MAX_BLOCKS {
        return Err(ErrorCode::InsufficientHeap);
    }
    store.write(id, block, given).map(|()| id)
}

fn rename(store: &mut Store, given: &Payload) -> Result<u32, ErrorCode> {
    let id = find(store, &Payload::default().named(given.id(), ""))?;
    if BlockId(id).is_system() {
        return Err(ErrorCode::NotAllowed);
    }
    check_name(store, id, &given.name)?;
    store.blocks.entry(id).and_modify(|block| block.name.clone_from(&given.name));
    store.save(id);
    Ok(id)
}

/// One thermometer hangs on the simulated OneWire bus.
fn discover(store: &mut Store) -> Vec<u32> {
    if store
        .blocks
        .values()
        .any(|block| block.content.number("address") == Some(PROBE_ADDRESS.cast_signed()))
    {
        return Vec::new();
    }
    let (id, probe) = (
        store.rng.u32(100..),
        temp_sensor_one_wire::Block { address: PROBE_ADDRESS, ..Default::default() },
    );
    create(
        store,
        &Payload::from_block(&probe).named(BlockId(id), format!("TempSensorOneWire-{id:X}")),
    )
    .into_iter()
    .collect()
}
