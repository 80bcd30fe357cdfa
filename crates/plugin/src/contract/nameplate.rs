//! What a device is, in the same terms for every driver.

/// The maker, model, serial number and firmware of a device. Any of them may be unknown.
///
/// ```
/// use wirestack_plugin::Nameplate;
///
/// let nameplate = Nameplate::default().with_model("T-100").with_serial(" ");
/// assert_eq!((nameplate.model(), nameplate.serial()), (Some("T-100"), None));
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Nameplate {
    maker: Option<String>,
    model: Option<String>,
    serial: Option<String>,
    firmware: Option<String>,
}

/// Devices pad their texts, and leave those blank that they do not know.
fn unless_blank(text: Option<&str>) -> Option<String> {
    text.map(str::trim).filter(|text| !text.is_empty()).map(String::from)
}

impl Nameplate {
    /// Sets the name of the maker.
    #[must_use]
    pub fn with_maker<'a>(self, maker: impl Into<Option<&'a str>>) -> Self {
        Self { maker: unless_blank(maker.into()), ..self }
    }

    /// Sets the name of the model.
    #[must_use]
    pub fn with_model<'a>(self, model: impl Into<Option<&'a str>>) -> Self {
        Self { model: unless_blank(model.into()), ..self }
    }

    /// Sets the serial number.
    #[must_use]
    pub fn with_serial<'a>(self, serial: impl Into<Option<&'a str>>) -> Self {
        Self { serial: unless_blank(serial.into()), ..self }
    }

    /// Sets the version of the firmware.
    #[must_use]
    pub fn with_firmware<'a>(self, firmware: impl Into<Option<&'a str>>) -> Self {
        Self { firmware: unless_blank(firmware.into()), ..self }
    }

    /// The name of the maker.
    pub fn maker(&self) -> Option<&str> {
        self.maker.as_deref()
    }

    /// The name of the model.
    pub fn model(&self) -> Option<&str> {
        self.model.as_deref()
    }

    /// The serial number.
    pub fn serial(&self) -> Option<&str> {
        self.serial.as_deref()
    }

    /// The version of the firmware.
    pub fn firmware(&self) -> Option<&str> {
        self.firmware.as_deref()
    }
}
