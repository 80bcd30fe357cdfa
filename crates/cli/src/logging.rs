//! Tracing on standard error.

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};
use wirestack_core::text::printable;

pub(crate) fn start(verbosity: u8, shows_time: bool) {
    let level = match verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    let lines = Lines { start: std::time::Instant::now(), shows_time };
    // A program that embeds this one may have set a subscriber of its own.
    let _ = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .event_format(lines)
        .try_init();
}

/// Warnings read like the command's own, and device text in any line is escaped.
struct Lines {
    start: std::time::Instant,
    shows_time: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for Lines
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let mut text = String::new();
        match *event.metadata().level() {
            Level::ERROR => text += "error: ",
            Level::WARN => text += "warning: ",
            Level::INFO => {}
            _ => text += &format!("[{:8.3}] ", self.start.elapsed().as_secs_f64()),
        }
        if self.shows_time {
            text += &format!("{:.0} ", jiff::Timestamp::now());
        }
        for span in context.event_scope().into_iter().flat_map(|scope| scope.from_root()) {
            if let Some(fields) =
                span.extensions().get::<tracing_subscriber::fmt::FormattedFields<N>>()
            {
                text += &format!("{fields}: ");
            }
        }
        context.format_fields(Writer::new(&mut text), event)?;
        writeln!(writer, "{}", printable(&text))
    }
}
