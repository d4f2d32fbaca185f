import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { parseApdu } from '../../src/vcard/framing.js';
import { hex } from './cards.js';
import { interopData } from './needs.js';

/** Joins chained commands and continued replies. `wire` keeps the pairs of hex that each exchange took. */
export function joinExchanges(pairs) {
  const exchanges = [];
  for (const [command, reply] of pairs) {
    const apdu = parseApdu(hex(command));
    const continues =
      exchanges.at(-1)?.chained || (apdu.ins === 0xc0 && exchanges.at(-1).status >> 8 === 0x61);
    if (!continues) exchanges.push({ ...apdu, data: hex(''), reply: hex(''), wire: [] });
    const exchange = exchanges.at(-1);
    exchange.chained = apdu.cla === 0x10;
    exchange.data = Buffer.concat([exchange.data, apdu.data]);
    exchange.reply = Buffer.concat([exchange.reply, hex(reply.slice(0, -4))]);
    exchange.status = Number.parseInt(reply.slice(-4), 16);
    exchange.wire.push([command, reply]);
  }
  return exchanges;
}

function filesIn(set, extension) {
  const names = readdirSync(interopData(set), { recursive: true }).sort();
  return names
    .filter((name) => name.includes('/') && name.endsWith(extension))
    .map((name) => ({ name, text: readFileSync(interopData(set, name), 'utf8') }));
}

/** Every recording of a real YubiKey, those from bug reports included. */
export function yubikeyRecordings() {
  const recorded = filesIn('yubikey-apdu', '.txt').map(({ name, text }) => ({
    name,
    firmware: /yubikey\.version (\S+)/.exec(text)[1],
    serial: Number(/yubikey\.serial (\d+)/.exec(text)[1]),
    atr: /status\.atr (\w+)/.exec(text)[1],
    exchanges: joinExchanges([...text.matchAll(/Transmit (\w+) (\w+)/g)].map((match) => match.slice(1))),
  }));
  const reports = JSON.parse(readFileSync(interopData('yubikey-apdu/from-issues.json'), 'utf8'));
  const reported = reports.map(({ firmware, exchanges }) => {
    const [version] = /\d\.\d\.\d/.exec(firmware);
    const serial = version === '5.7.4' ? 34372789 : undefined;
    return { name: `report-${version}`, firmware: version, serial, exchanges: joinExchanges(exchanges) };
  });
  return [...recorded, ...reported];
}

export function pivAppletRecordings() {
  return filesIn('pivapplet-apdu', '.json').map(({ name, text }) => {
    const { exchanges, ...run } = JSON.parse(text);
    const pairs = exchanges
      .filter(({ command }) => command)
      .map(({ command, response }) => [command, response]);
    return { ...run, name, exchanges: joinExchanges(pairs) };
  });
}

/** What was hashed to get the end of `input`, if it is one of the recorded programs' test messages. */
export function signedMessage(input) {
  const messages = ['foo', 'hello', 'hello\n'].map((text) => Buffer.from(text));
  const digest = (message) => createHash('sha256').update(message).digest();
  return messages.find((message) => input.subarray(-32).equals(digest(message)));
}
