//! The parts of a protobuf descriptor set that a schema needs, with the options of `options.proto`.
//!
//! Decoding only these is far quicker than building a pool for reflection.

use prost::Message;

#[derive(Message)]
pub(super) struct Set {
    #[prost(message, repeated, tag = "1")]
    pub(super) files: Vec<File>,
}

#[derive(Message)]
pub(super) struct File {
    #[prost(string, tag = "2")]
    pub(super) package: String,
    #[prost(message, repeated, tag = "4")]
    pub(super) messages: Vec<MessageType>,
    #[prost(message, repeated, tag = "5")]
    pub(super) enums: Vec<EnumType>,
}

#[derive(Message)]
pub(super) struct MessageType {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(message, repeated, tag = "2")]
    pub(super) fields: Vec<Field>,
    #[prost(message, repeated, tag = "3")]
    pub(super) messages: Vec<MessageType>,
    #[prost(message, repeated, tag = "4")]
    pub(super) enums: Vec<EnumType>,
    #[prost(message, required, tag = "7")]
    pub(super) options: MessageOptions,
}

#[derive(Message)]
pub(super) struct MessageOptions {
    #[prost(bool, tag = "7")]
    pub(super) is_map_entry: bool,
    #[prost(message, optional, tag = "50000")]
    pub(super) block: Option<Block>,
}

#[derive(Message)]
pub(super) struct Block {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(int32, tag = "2")]
    pub(super) number: i32,
    #[prost(int32, repeated, tag = "3")]
    pub(super) implements: Vec<i32>,
}

#[derive(Message)]
pub(super) struct Field {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(uint32, tag = "3")]
    pub(super) tag: u32,
    #[prost(int32, tag = "4")]
    pub(super) label: i32,
    #[prost(int32, tag = "5")]
    pub(super) kind: i32,
    #[prost(string, tag = "6")]
    pub(super) type_name: String,
    #[prost(message, required, tag = "8")]
    pub(super) options: FieldOptions,
    #[prost(int32, optional, tag = "9")]
    pub(super) oneof: Option<i32>,
    #[prost(bool, tag = "17")]
    pub(super) is_optional: bool,
}

#[derive(Message)]
pub(super) struct FieldOptions {
    #[prost(message, required, tag = "50001")]
    pub(super) meaning: Meaning,
    #[prost(message, required, tag = "50002")]
    pub(super) limit: Limit,
}

#[derive(Clone, Copy, Message)]
pub(crate) struct Meaning {
    #[prost(int32, tag = "1")]
    pub(super) unit: i32,
    #[prost(uint64, tag = "2")]
    pub(crate) scale: u64,
    #[prost(int32, tag = "3")]
    pub(super) link: i32,
    #[prost(int32, tag = "4")]
    pub(super) format: i32,
    #[prost(bool, tag = "5")]
    pub(crate) readonly: bool,
    #[prost(bool, tag = "6")]
    pub(crate) stored: bool,
    #[prost(bool, tag = "7")]
    pub(crate) logged: bool,
    #[prost(bool, tag = "8")]
    pub(crate) ignored: bool,
    #[prost(bool, tag = "9")]
    pub(crate) omit_if_zero: bool,
    #[prost(bool, tag = "10")]
    pub(crate) unechoed: bool,
    #[prost(bool, tag = "11")]
    pub(crate) skip_changed: bool,
}

/// Zero stands for no limit.
#[derive(Clone, Copy, Message)]
pub(crate) struct Limit {
    #[prost(uint32, tag = "1")]
    pub(super) bits: u32,
    #[prost(uint32, tag = "2")]
    pub(crate) count: u32,
    #[prost(uint32, tag = "3")]
    pub(crate) bytes: u32,
    #[prost(bool, tag = "4")]
    pub(crate) exact: bool,
}

#[derive(Message)]
pub(super) struct EnumType {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(message, repeated, tag = "2")]
    pub(super) values: Vec<EnumValue>,
}

#[derive(Clone, Message)]
pub(crate) struct EnumValue {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(int32, tag = "2")]
    pub(crate) number: i32,
}
