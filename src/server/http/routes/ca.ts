import { readCertificates } from '../../../common/crypto/certificate-files.js';
import { hasCode } from '../../../common/errors.js';
import { notFound } from '../../domain/errors.js';
import { defineRoute } from '../route.js';

export const caRoute = defineRoute({
  name: 'GetServerCa',
  summary: "The CA of the server's certificate, for a client that knows its fingerprint",
  method: 'GET',
  paths: ['/ca.pem'],
  credentials: ['public'],
  replies: { 200: 'text' },
  async handle({ services }) {
    const certificates = await readCertificates(services.settings.tlsCa).catch((error: unknown) => {
      throw hasCode(error, 'FileNotFound') ? notFound('the CA') : error;
    });
    // Not the file as it is, which may hold a key too.
    return { headers: { 'Content-Type': 'application/x-pem-file' }, text: certificates.join('') };
  },
});
