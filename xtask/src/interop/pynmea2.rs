//! The NMEA example against pynmea2: it reads what that writes, and that reads its simulator.

use anyhow::{Context, Result, ensure};

use super::{check, pip, value_of};
use crate::shell::{Background, Run, cargo, command, target_dir};

/// Has pynmea2 write seeded sentences, and compares our decoding with its own. Then it reads the
/// simulator, and serves one of its sentences for us to read.
const SCRIPT: &str = r#"
import json, random, socket, subprocess, sys
import pynmea2

ours, simulator = sys.argv[1], sys.argv[2]
rng = random.Random(1)

def sentence() -> pynmea2.NMEASentence:
    place = (f"{rng.randrange(90):02}{rng.randrange(600_000) / 1e4:07.4f}", rng.choice("NS"),
             f"{rng.randrange(180):03}{rng.randrange(600_000) / 1e4:07.4f}", rng.choice("EW"))
    talker = rng.choice(["GP", "GN", "GL"])
    if rng.random() < 0.5:
        rest = (str(rng.randint(1, 5)), f"{rng.randint(3, 24):02}", "0.9", f"{rng.uniform(-90, 9000):.1f}", "M", "", "M", "", "")
        return pynmea2.GGA(talker, "GGA", ("101500", *place, *rest))
    rest = (f"{rng.uniform(0, 90):.2f}", f"{rng.uniform(0, 360):.1f}", "210626", "", "")
    return pynmea2.RMC(talker, "RMC", ("101500", "A", *place, *rest))

def meaning(theirs: pynmea2.NMEASentence) -> dict[str, float]:
    place = {"latitude": theirs.latitude, "longitude": theirs.longitude}
    if theirs.sentence_type == "GGA":
        return place | {"fix": theirs.gps_qual, "satellites": int(theirs.num_sats), "altitude": theirs.altitude}
    return place | {"speed": theirs.spd_over_grnd, "course": theirs.true_course}

sentences = [sentence() for _ in range(1000)]
text = "".join(f"{one}\r\n" for one in sentences)
decoded = subprocess.run([ours, "decode", "nmea", "--json"], input=text, text=True, capture_output=True, check=True)
agreed = 0
for theirs, line in zip(sentences, decoded.stdout.splitlines(), strict=True):
    agreed += all(abs(json.loads(line)[key] - value) < 1e-9 for key, value in meaning(theirs).items())

with socket.create_connection(("127.0.0.1", int(simulator)), timeout=30) as line:
    simulated = pynmea2.parse(line.makefile().readline(), check=True)

with socket.create_server(("127.0.0.1", 0)) as server:
    server.settimeout(30)
    print(agreed, simulated.longitude, server.getsockname()[1], flush=True)
    client = server.accept()[0]
    served = pynmea2.RMC("GP", "RMC", ("101500", "A", "3330.0", "S", "07045.0", "W", "3.5", "", "210626", "", ""))
    client.sendall(f"{served}\r\n".encode())
    client.recv(1)
"#;

pub(super) fn run() -> Result<()> {
    cargo("build --quiet --locked --package wirestack-nmea").run()?;
    let python = pip("pynmea2==1.19.0")?.join("python");
    let ours = target_dir().join("debug/wirestack-nmea");
    let (_simulator, url) = Background::announced(&mut command(&ours, "sim nmea --listen 0"))?;
    let port = url.rsplit(':').next().context("no port")?;
    let (_peer, line) =
        Background::announced(command(python, "-c").arg(SCRIPT).arg(&ours).arg(port))?;
    let words: Vec<_> = line.split(' ').collect();
    ensure!(words.len() == 3, "the script printed {line}");
    check("we decode its sentences as it does", words[0], "1000")?;
    check("it reads our simulator", words[1], "-11.5")?;
    let read = format!("read nmea://127.0.0.1:{} longitude", words[2]);
    check("we read what it pushes", value_of(&mut command(&ours, &read))?, (-70.75).into())
}
