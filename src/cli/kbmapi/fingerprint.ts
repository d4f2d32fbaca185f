import type { Argv } from 'yargs';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { fingerprintOf } from '../../common/crypto/fingerprint.js';
import { print, printJson } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { dirOption, openFolder } from './folder.js';

export function fingerprintCommand(parser: Argv): void {
  parser.command(
    'fingerprint',
    'Print the fingerprint of the CA, which "kbmadm join" and "kbmctl ca" take',
    (command) => command.options({ dir: dirOption, json: jsonOption }).example('$0 fingerprint', ''),
    async (argv) => {
      const { settings } = await openFolder(argv);
      for (const ca of await readCertificates(settings.tlsCa)) {
        if (argv.json) printJson({ fingerprint: fingerprintOf(ca), subject: ca.subject }, 0);
        else print(fingerprintOf(ca));
      }
    },
  );
}
