import { caFingerprintOption } from '../shared/ca-fingerprint.js';
import { printJson } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { command } from './command.js';

export const caCommand = command({
  usage: 'ca <server>',
  describe: "Print a server's CA, if it has the fingerprint that you give",
  example: 'ca https://kbmapi.example.com:8443 --ca-fingerprint SHA256 >ca.pem',
  options: (parser) =>
    parser
      .positional('server', { type: 'string', demandOption: true, describe: "The server's URL" })
      .options({ 'ca-fingerprint': { ...caFingerprintOption, demandOption: true }, json: jsonOption }),
  async run({ server, caFingerprint: fingerprint, json }) {
    const { meetServers } = await import('../../client/first-contact.js');
    const pem = (await meetServers([server], { fingerprint })).ca?.join('') ?? '';
    if (json) printJson({ fingerprint, pem });
    else process.stdout.write(pem);
  },
});
