//! Requests, responses and the blocks in them, as lines.

use std::{fmt, sync::LazyLock};

use base64::{
    Engine,
    engine::{self, DecodePaddingMode, GeneralPurposeConfig},
};
use prost::Message;
use wirestack_core::{Error, Result};

use crate::{BlockId, ErrorCode, Payload, Request, Response, Schema, proto::blox::wi_fi_settings};

/// Writes padding, and reads with or without it.
const PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(crate) static BASE64: LazyLock<engine::Simd> =
    LazyLock::new(|| engine::Simd::standard(PADDING));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(crate) static BASE64: LazyLock<engine::GeneralPurpose> =
    LazyLock::new(|| engine::GeneralPurpose::new(&base64::alphabet::STANDARD, PADDING));

/// The number of a block type. A [`Schema`] knows its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockType(pub i32);

/// The prost type of a block's content.
pub trait TypedBlock: Message + Default {
    /// Its number.
    const TYPE: BlockType;
}

/// A [`Request`] or a [`Response`].
pub trait Command: Message + Default {
    /// Appends its line to `out`.
    fn write_line(&self, out: &mut Vec<u8>) {
        out.extend(BASE64.encode(self.encode_to_vec()).bytes().chain(*b"\n"));
    }
}

impl Command for Request {}

impl Command for Response {
    /// As the firmware does it: a chunk for each block, and a last one with the id and the error.
    fn write_line(&self, out: &mut Vec<u8>) {
        for payload in &self.payload {
            let chunk = Self { payload: vec![payload.clone()], ..Self::default() };
            out.extend(BASE64.encode(chunk.encode_to_vec()).bytes().chain(*b","));
        }
        let last = Self { payload: Vec::new(), ..*self };
        out.extend(BASE64.encode(last.encode_to_vec()).bytes().chain(*b"\n"));
    }
}

impl Response {
    /// The blocks, or [`Error::Refused`]. Blocks that come with an error are no whole answer.
    pub fn into_result(self) -> Result<Vec<Payload>> {
        let name =
            ErrorCode::try_from(self.error).map_or("an unknown error", |code| code.as_str_name());
        match self.error {
            0 => Ok(self.payload),
            code => Err(Error::refused(
                code.cast_unsigned(),
                format!("the controller answered {name} ({code})"),
            )),
        }
    }
}

impl ErrorCode {
    /// The code that the controller gave, if `error` is its refusal.
    pub fn of(error: &Error) -> Option<Self> {
        match error {
            Error::Refused { code: Some(code), .. } => code.cast_signed().try_into().ok(),
            _ => None,
        }
    }
}

impl Payload {
    /// A block with this content and no identity or mask yet.
    pub fn from_block<B: TypedBlock>(block: &B) -> Self {
        Self::from_bytes(B::TYPE, &block.encode_to_vec())
    }

    /// The same from encoded content.
    pub fn from_bytes(block_type: BlockType, content: &[u8]) -> Self {
        Self { block_type: block_type.0, content: BASE64.encode(content), ..Self::default() }
    }

    pub(crate) fn set_content(&mut self, content: &[u8]) {
        self.content.clear();
        BASE64.encode_string(content, &mut self.content);
    }

    /// Gives it an identity. Id 0 or an empty name leaves that part out.
    #[must_use]
    pub fn named(self, id: BlockId, name: impl Into<String>) -> Self {
        Self { block_id: id.0, name: name.into(), ..self }
    }

    /// The id.
    pub fn id(&self) -> BlockId {
        BlockId(self.block_id)
    }

    /// The type, even if this crate does not know it.
    pub fn kind(&self) -> BlockType {
        BlockType(self.block_type)
    }

    /// The encoded content.
    pub fn bytes(&self) -> Result<Vec<u8>> {
        BASE64
            .decode(&self.content)
            .map_err(|error| Error::damaged(format!("the content is not base64: {error}")))
    }

    /// Lends the encoded content to `read`. That of most blocks needs no allocation.
    #[inline]
    pub(crate) fn with_bytes<T>(&self, read: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        let mut buffer = [0; 256];
        match BASE64.decode_slice(&self.content, &mut buffer) {
            Ok(len) => read(&buffer[..len]),
            Err(_) => read(&self.bytes()?),
        }
    }

    /// The content as its prost type. A field that the [mask](Self::mask) leaves out reads as zero
    /// here, and means that there is no value.
    pub fn block<B: TypedBlock>(&self) -> Result<B> {
        if self.kind() != B::TYPE {
            let [found, wanted] =
                [self.kind(), B::TYPE].map(|kind| Schema::builtin().type_name(kind));
            return Err(Error::input(format!(
                "block {} is a {found}, not a {wanted}",
                self.block_id
            )));
        }
        B::decode(&self.bytes()?[..]).map_err(Error::damaged)
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let content =
            if self.kind() == wi_fi_settings::Block::TYPE { "(masked)" } else { &self.content };
        write!(
            f,
            "{} {:?} type {} {content} {:?}",
            self.block_id,
            self.name,
            self.block_type,
            self.mask()
        )
    }
}

impl fmt::Debug for wi_fi_settings::Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Block")
            .field("ssid", &self.ssid)
            .field("signal", &self.signal)
            .finish_non_exhaustive()
    }
}
